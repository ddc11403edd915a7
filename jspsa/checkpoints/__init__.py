"""Saves runs and studies part-way, and resumes them."""
