"""What makes a part a value: pytrees with checked leaves, and programs that never go stale."""
