# Written by k8s/render.py.
names: [allow, audit, c, categorical, class-weight, cluster-by, comm-delay, connect, connect-timeout, corrupt-prob,
  covariance, crash-prob, data, data-root, decimal, delay-rate, delay-shift, delay-trace, delimiter, drop, encoding,
  exposure, fail-prob, family, fit-intercept, fold-by, folds, format, formula, hash, hash-bits, header, http, index-base,
  insecure, l1-ratio, label, label-weights, labels-file, learning-rate, lease-timeout, linger, link, listen, lock-timeout,
  log-format, max-iter, missing, name, not-missing, numeric, offset, optimizer, out, overwrite, power, processes,
  quiet, quote, read-by, reference, resume, scheme, seed, sheet, signal-delay, skip-rows, standard-errors, standby,
  theta, threads, tls-ca, tls-cert, tls-key, tls-server-name, token-file, tol, tolerance, validation, validation-fraction,
  validation-labels-file, verify, wait-timeout, weight, work-dir, workers, zone]
fixed: [c, categorical, class-weight, data, decimal, delimiter, drop, encoding, exposure, family, fit-intercept,
  fold-by, folds, format, formula, hash, hash-bits, header, index-base, l1-ratio, label, label-weights, labels-file,
  learning-rate, link, missing, not-missing, numeric, offset, optimizer, power, quote, reference, seed, sheet, skip-rows,
  theta, validation-fraction, weight]
defaults: {c: '1.0', family: logistic, fit-intercept: 'true', l1-ratio: '0.0', optimizer: auto, seed: '0'}
choices:
  family: [logistic, gaussian, binomial, poisson, negative-binomial, gamma, tweedie]
  link: [logit, probit, cloglog, identity, log]
  covariance: [classical, robust]
  scheme: [nested, cover, fixed, uncoded, pool]
  verify: ['off', final, every]
  optimizer: [auto, newton, lbfgs, gd, nesterov]
  read-by: [auto, workers, mainnode]
  log-format: [text, json]
