"""jspsa behind other libraries' interfaces."""
