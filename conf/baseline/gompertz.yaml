name: gompertz
