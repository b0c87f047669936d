name: absolute
