"""Frames: named columns, each in its own dtype."""

from .column import Frame as Frame
