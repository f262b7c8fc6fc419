project('pimix-consumer', 'c', 'cython')

py = import('python').find_installation(pure: false)
site = run_command(
  py, '-c', 'import os, pimix_core; print(os.path.dirname(pimix_core.__path__[0]))', check: true
).stdout().strip()

py.extension_module('pimix_consumer', 'pimix_consumer.pyx', cython_args: ['-I', site], install: true)
