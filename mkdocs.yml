site_name: cesis_torch
site_description: Rare-failure probabilities of stochastic simulators
use_directory_urls: false  # So that the built site also opens from the disk.

theme:
  name: readthedocs
  highlightjs: false  # It would load from the network. Pygments colours the code instead.
  navigation_depth: 2
extra_css: [style.css]
markdown_extensions:
  - codehilite: {guess_lang: false, noclasses: true}
hooks: [tutorials/site_pages.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Guides:
      - guides/first-study.md
      - guides/plain-function.md
      - guides/simpy.md
      - guides/outside-program.md
      - guides/gymnasium.md
      - guides/language-model.md
      - guides/cluster.md
      - openturns-and-uqpy.md
      - advice.md
  - Tutorials:
      - tutorials/01-first-estimate.md
      - tutorials/02-how-it-works.md
      - tutorials/03-bayesian-model.md
      - tutorials/04-classifier.md
      - tutorials/05-wind-turbine.md
      - tutorials/06-outside-program.md
      - tutorials/07-gymnasium.md
      - tutorials/08-language-model.md
      - tutorials/09-decision.md
  - Topics:
      - models.md
      - scipy-and-functions.md
      - numpy-generator.md
      - distributions.md
      - expectations.md
      - given-data.md
      - posteriors.md
      - systems.md
      - proposals.md
      - extending.md
      - small-budgets.md
      - design-points.md
      - deep-tails.md
      - episodes.md
      - fault-trees.md
      - committor.md
      - language-models.md
      - results.md
      - next-questions.md
      - decisions.md
      - expensive-simulators.md
      - outside-programs.md
      - spreadsheets.md
  - Reference:
      - Public names: reference.md
      - warnings.md
      - method.md
      - classic.md
      - mixtures.md
      - file-format.md
      - architecture.md
  - Benchmarks:
      - benchmarks.md
      - ablation.md
      - paper.md
      - wind-turbine.md
      - problems.md
