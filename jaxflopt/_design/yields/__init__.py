"""The share of builds that pass: ``sampling`` estimates it, and ``centring`` raises it."""
