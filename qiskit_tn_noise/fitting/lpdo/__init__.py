"""The free LPDO of Mangini et al., on chains."""
