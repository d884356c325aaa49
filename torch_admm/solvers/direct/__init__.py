"""The methods that factor a standard form's matrices: the interior-point method and Newton's."""
