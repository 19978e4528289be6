"""How outcomes at visits are imputed, under each assumption."""
