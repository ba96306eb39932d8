from .durations import Durations as Durations, read_durations as read_durations
from .moments import Moments as Moments
from .paths import (
    RecordedJobs as RecordedJobs,
    RecordedPath as RecordedPath,
    read_line_log as read_line_log,
    read_path as read_path,
)
from .table import Column as Column, Table as Table, read_table as read_table
from .text import read_text as read_text
