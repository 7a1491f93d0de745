"""Paces calls to someone else's API, through httpx, httpx2, requests or an SDK built on them."""

from ._quota import Quota

__all__ = ["Quota"]
