"""The release. A seed gives the same data only within one, so results files name theirs."""

__version__ = "0.3.0"
