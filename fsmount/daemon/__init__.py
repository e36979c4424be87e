"""The mount as a process: start-up, background work and the control socket."""
