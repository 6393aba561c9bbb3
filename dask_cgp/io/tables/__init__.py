"""Tables, from text, workbooks, Parquet or a DataFrame: wide ones and long ones."""
