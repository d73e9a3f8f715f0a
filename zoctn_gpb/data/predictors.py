"""The names of the paper's predictors, which the Freddie Mac table and the simulated book share."""

LOAN_FEATURES = [
    "credit_score",
    "lon",
    "lat",
    "occupancy",
    "nr_units",
    "loan_purpose",
    "first_time_homebuyer",
    "msa",
    "insurance_percent",
    "original_debt_to_income",
    "original_ltv",
    "original_upb",
    "multiple_borrowers",
    "n_months",
    "ltv_at_default",
]
MACRO_FEATURES = [
    "gdp_growth",
    "ln_income_per_capita",
    "ln_expenditures_per_capita",
    "unemployment_rate",
    "hpi_growth",
    "construction_growth",
    "gross_operating_surplus_growth",
    "inflation_rate",
    "djia_growth",
]
FEATURES = [*LOAN_FEATURES, "ir_spread", *MACRO_FEATURES]
