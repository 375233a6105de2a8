"""Mixed-integer linear programmes of the placement problem, solved by HiGHS."""
