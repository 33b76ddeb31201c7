"""A span of frames as a file or a table: CSV, Parquet, COMTRADE and pyarrow."""
