"""What an agent sees. A new view is a file here with a subclass of `View`, and a line below."""

from mec_env.views.flat import View
from mec_env.views.full import FullView
from mec_env.views.ranked import RankedView

VIEWS: dict[str, type[View]] = {"flat": View, "full": FullView, "ranked": RankedView}

__all__ = ["VIEWS", "View"]
