"""The sizes of book at which a fit, a forecast, a backtest or a report changes its method, each with its reason.

A saving is the share of a whole job's CPU time, on simulated loans and one thread, against the same job with that
switch off. Repeated runs differ by up to 7%. A switch that is there for speed should save about a tenth, or go.
The sizes of blocks, of samples that serve a single figure, and the inner limits of one method stand beside their code.
"""

# --- For accuracy: which rows are held out.

# Up to five folds are held out, until they have so many informative rows. With fewer, luck decides the trees' number.
# A blend weights its parts on the same folds.
ENOUGH_HELD_OUT_ROWS = 400

# A search holds out this many, to tell its trials apart. A random sample stays within a fifth to a third of the book.
ENOUGH_ROWS_FOR_TUNING = 200

# The latest tenth of the rows is held out, but at most this many and any ties, since the latest tell most.
ENOUGH_LATEST_ROWS = 2000

# The latest rows may be over half of the book if they leave this many. Otherwise random rows are held out.
MIN_ROWS_LEFT_TO_TRAIN = 1000

# Held-out years need this many rows on average to get an intercept each in the stopping score.
MIN_ROWS_PER_YEARLY_INTERCEPT = 50

# --- For accuracy: how much a model may learn.

# By default a tree has 4 leaves, and twice as many beyond each of these sizes.
ROWS_AT_WHICH_LEAVES_DOUBLE = (2_000, 20_000, 100_000)

# The trees for log sigma have four leaves in a smaller book.
MIN_ROWS_FOR_EIGHT_SIGMA_LEAVES = 50_000

# A stage with fewer loans on its rarer side, or fewer distinct severities, is a constant.
MIN_LOANS_FOR_A_HURDLE_STAGE = 8

# A smaller book's blend is its boosted part alone, since the forest would have a single leaf.
MIN_LOANS_FOR_A_SECOND_PART = 50

# In a smaller book, a blend's boosted parts have a constant sigma.
MIN_LOANS_FOR_A_VARYING_SIGMA = 100

# With fewer rows at 0, at 1 or in the interior, a and b are weakly identified, and boosting gives them a prior.
MIN_ROWS_TO_IDENTIFY_SHAPE = 5

# With fewer rows, a regression of the recovery model has no trees, which would only fit noise.
MIN_ROWS_FOR_RECOVERY_TREES = 500

# More periods than this are treated like quarters or months, which may have white noise around the cycle.
MAX_PERIODS_WITHOUT_NOISE = 40

# --- For speed, with results that differ within noise.

# Beyond either size a fit by GPBoost takes minutes, so "auto" is the custom engine. It saved 90% at 2,300 cells.
MAX_NATIVE_ROWS = 20_000
MAX_NATIVE_CELLS = 1000

# Estimates between trees use fewer Vecchia neighbours. It saved 14% at 30,000 loans.
MIN_CELLS_TO_LIMIT_NEIGHBOURS = 300

# The fit to all rows is warm-started with the parameters from early stopping. It saved 19% at 30,000 loans.
MIN_ROWS_TO_REUSE_PARAMETERS = 5000

# A larger book's last GP mode is not polished, which moves no forecast by 1e-5. It saved 15% at 45,000 places.
POLISH_MODE_BELOW_ROWS = 5000

# A boosted model's last estimate stops within 0.1 of the best log-likelihood. It saved 26% at 45,000 places.
MIN_ROWS_FOR_FINAL_SLACK = 10_000

# A larger book is subsampled to so many rows, which give sigma to 0.3%. It saved 7 to 24% at 250,000 loans.
ROWS_FOR_ESTIMATES_BETWEEN_TREES = 40_000
# With a GP, whole cells are sampled, within these limits. So the rows may be far fewer or more.
MIN_CELLS_FOR_ESTIMATES_BETWEEN_TREES = 1500
MAX_CELLS_FOR_ESTIMATES_BETWEEN_TREES = 12_000

# A blend's forest and networks learn from a sample of a larger book, which bounds their time and their file's size.
MAX_HISTOGRAM_LOANS = 40_000

# In a larger book, a blend's trees have twice the learning rate. It saved 20% at 55,000 loans.
MAX_LOANS_FOR_SHORT_STEPS = 50_000

# Without a GP, Newton's method starts with the information of a sample. It saved 31 to 41% at 250,000 loans.
MIN_ROWS_TO_SAMPLE_THE_INFORMATION = 50_000

# A larger book has a looser last tolerance, since rounding hides smaller gains. It saved 18 to 28% at 250,000 loans.
MAX_ROWS_FOR_FULL_PRECISION = 50_000

# A boosted model merges nearby places, down to about the second number. It saved 42% at 80,000 places.
MIN_CELLS_TO_MERGE = 50_000
CELLS_AFTER_MERGING = 25_000

# LightGBM builds the histograms of so tall and narrow a table row by row. It saved 3 to 15% at 250,000 loans.
MIN_ROWS_PER_LEAF_FOR_ROW_WISE = 1500
MAX_FEATURES_FOR_ROW_WISE = 100

# The warm start also takes over most of the trees. It saved 34% at 250,000 loans.
MIN_ROWS_TO_REUSE_TREES = 200_000

# A larger book's scorecard has its rows chosen on a sample. Their points are still fitted to all loans.
MAX_LOANS_TO_CHOOSE_SCORECARD_ROWS = 40_000

# A backtest of so many periods, without exposures, fits no warm-up folds. They took a third of a large report's time.
MIN_PERIODS_WITHOUT_WARM_UP = 12

# The report of a larger backtest simulates its p-values with a quarter of the draws.
MAX_LOANS_FOR_ALL_REPORT_DRAWS = 50_000

# --- For speed, with the same results.

# Trees are evaluated by QuickScorer, which must parse them first. It saved 55% of forecasting 250,000 loans.
MIN_ROWS_FOR_QUICKSCORER = 8192

# The GP's predictions at this many cells are cached. It saved 32% of forecasting 250,000 loans in three pieces.
MIN_CACHED_CELLS = 500
MAX_CACHED_CELLS = 100_000

# With fewer values in X, a tree is done before threads have paid for their overhead.
MIN_VALUES_FOR_TREE_THREADS = 100_000

# So it is with the likelihood of fewer rows.
MIN_ROWS_FOR_LIKELIHOOD_THREADS = 25_000

# A search for the neighbours of no more points than this runs on one thread, for the same reason.
MAX_SINGLE_THREAD_QUERIES = 500

# Up to so many simulations times loans, a backtest simulates in its own process, as starting workers saves no time.
MAX_DRAWS_WITHOUT_WORKERS = 50_000_000
