"""What the volume runs on: time, threads, disks, hosts. It knows of no story and judges nothing."""
