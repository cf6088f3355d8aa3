"""Cost functions and their input demands, kept regular on a region."""
