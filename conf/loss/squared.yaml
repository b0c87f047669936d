name: squared
