"""Stored jobs, which the server keeps and runs whether or not this process goes on.

methods.py has the clients' methods. They send a job's items through submission.py, and return the
handles of handle.py, whose results are read by results.py.
"""
