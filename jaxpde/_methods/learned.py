from jaxpde._methods.tree import Tree as Learned
