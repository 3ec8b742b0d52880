"""The learning methods of papers, each as published and as enhanced."""
