"""Files and tables in, validated arrays out."""
