# The Stratonovich equation through torchsde, by default with at least 4 substeps.
name: torchsde
