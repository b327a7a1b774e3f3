"""Reading users' files and writing per-round results. Nothing here imports torch until a table is accepted."""
