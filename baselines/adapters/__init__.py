"""The kinds of `Policy`: one subclass for each kind of thing that `as_policy` takes."""
