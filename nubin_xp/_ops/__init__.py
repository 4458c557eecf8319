"""What a call asks for, with its arguments checked: the contract between calls and engines."""
