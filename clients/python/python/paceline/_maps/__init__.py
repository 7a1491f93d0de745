"""Local maps, remote maps and workers.

A `Run` (run.py) reads a map's input and counts its outcomes, and blocking.py or awaiting.py drives
it. Its items go to a `LocalJob` or a `RemoteJob`, which wrap the Rust client's job. The server's
scheduler decides when each attempt starts. A local job's attempts are made by threads.py,
processes.py or coroutines.py, none of which waits for the code that reads the results.
"""
