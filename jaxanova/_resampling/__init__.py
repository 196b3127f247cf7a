"""Family-wise correction by resampling: schemes, batches, null distributions and corrected p."""
