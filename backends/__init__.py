"""Where objects lie: directories, S3 buckets and storage nodes behind one protocol."""
