"""The disturbance recorder: a PMU's raw samples around each trigger, as COMTRADE."""
