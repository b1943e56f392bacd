"""Least squares on more rows than fit in memory: sketch blocks as they arrive, then solve."""

from jaxsketch.streaming.driver import consume
from jaxsketch.streaming.merging import merge, merge_across
from jaxsketch.streaming.solving import solve
from jaxsketch.streaming.state import Stream, init
from jaxsketch.streaming.storage import load, save
from jaxsketch.streaming.updating import update

__all__ = ["Stream", "consume", "init", "load", "merge", "merge_across", "save", "solve", "update"]
