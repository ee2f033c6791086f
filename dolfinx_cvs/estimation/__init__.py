"""The functions that users call: one sampling loop, and the planners that steer it."""
