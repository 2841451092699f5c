"""How estimates are shown: sentences, tables, plots and the page. Nothing here fits a model."""
