"""All that planners know about each built-in family: its rules, closed forms and lower bounds.

A family's file or folder has the name of its file in `qenvs/families`, and is found by that name.
It ends with a call of `register_family`.
"""
