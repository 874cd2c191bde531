"""Many recordings: batching, resuming, local workers and Ray. One file is a corpus of one."""
