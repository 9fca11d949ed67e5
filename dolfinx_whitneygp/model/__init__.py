"""The trained model on its mesh: fields, reports and pictures."""
