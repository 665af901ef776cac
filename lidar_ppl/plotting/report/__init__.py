"""The interactive page of a result. Python packs the numbers, and the scripts here draw them with plotly.js."""
