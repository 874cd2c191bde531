"""Linear prediction. The paper's first step is `mclp`, and its Algorithm 1 is `douglas_rachford`."""
