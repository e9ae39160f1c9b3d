"""The experiments of Dahlby and Owren's paper."""
