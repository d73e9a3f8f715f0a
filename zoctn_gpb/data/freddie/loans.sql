-- One row for each loan, with the first rule that excludes it. Columns c1, c2, ... are the files' fields by position.
WITH history AS (
    SELECT
        c1 AS loan_id,
        min(c2) FILTER (in_default) AS default_month,
        arg_min(c3, c2) FILTER (in_default) AS upb_in_default_month,
        arg_max(c3, c2) FILTER (c3 > 0) AS last_upb,
        arg_max(
            {'code': trim(c9), 'month': coalesce(c10, c2), 'defect': c7, 'insurance': c14, 'proceeds': c15,
             'recoveries': c16, 'expenses': c17, 'loss': c22, 'upb': c27, 'interest': c28},
            c2
        ) FILTER (trim(c9) <> '') AS closing,
        count(*) AS n_rows,
        max(c2) AS last_month,
        min(c2) FILTER (unreadable) AS unreadable_month
    FROM (
        SELECT
            *,
            coalesce(try_cast(c4 AS INTEGER) >= 6, trim(c4) IN ('R', 'RA')) AS in_default,
            c2 IS NULL OR c2 % 100 NOT BETWEEN 1 AND 12 OR c2 NOT BETWEEN 190001 AND 220012
                OR c10 % 100 NOT BETWEEN 1 AND 12
                OR (try_cast(c4 AS INTEGER) IS NULL AND trim(c4) NOT IN ('R', 'RA', 'XX', ''))
                OR (c15 IS NOT NULL AND try_cast(c15 AS DOUBLE) IS NULL AND trim(c15) NOT IN ('U', 'C', ''))
                AS unreadable
        FROM performance_file
    )
    GROUP BY c1
)
SELECT
    coalesce(o.c20, h.loan_id) AS loan_id,
    o.line,
    CASE
        WHEN o.c22 IS DISTINCT FROM 360 THEN 'term is not 360 months'
        WHEN trim(o.c16) IS DISTINCT FROM 'FRM' THEN 'not fixed-rate'
        WHEN trim(o.c18) IS DISTINCT FROM 'SF' THEN 'not single-family'
        WHEN NOT coalesce(list_contains($mainland, trim(o.c17)), false) THEN 'outside the mainland US'
        WHEN h.loan_id IS NULL THEN 'no performance rows'
        WHEN default_month IS NULL AND try_cast(closing.code AS INTEGER) IN (2, 3, 9, 15)
            THEN 'liquidated before reaching 180 days'
        WHEN default_month IS NULL THEN 'never in default'
    END AS rule,
    h.loan_id IS NOT NULL AS has_history,
    n_rows,
    unreadable_month,
    default_month,
    last_month,
    -- The month of default can be the closing one, whose balance is 0.
    coalesce(nullif(upb_in_default_month, 0), nullif(closing.upb, 0), last_upb) AS upb_at_default,
    last_upb,
    try_cast(closing.code AS INTEGER) AS code,
    closing.month AS closing_month,
    -- Field 7 is the date of a defect's settlement. Up to 2021 it was a repurchase flag, N or Y on every ended loan.
    coalesce(trim(closing.defect), '') NOT IN ('', 'N') AS defect,
    -- Those releases wrote a loss of 0 for a repurchase or unknown proceeds, where later ones leave it blank.
    (defect OR coalesce(trim(closing.proceeds), '') = 'U') AND coalesce(closing.loss = 0, false) AS placeholder,
    closing.insurance AS insurance,
    try_cast(closing.proceeds AS DOUBLE) AS proceeds,
    closing.recoveries AS recoveries,
    closing.expenses AS expenses,
    CASE WHEN NOT placeholder THEN closing.loss END AS loss,
    closing.upb AS removal_upb,
    closing.interest AS interest,
    trim(o.c17) AS state,
    trim(o.c19) AS postal_code,
    o.c2 AS first_payment,
    o.c13 AS note_rate,
    nullif(o.c12, 999) AS ltv,
    nullif(o.c1, 9999) AS credit_score,
    nullif(nullif(trim(o.c8), '9'), '') AS occupancy,
    nullif(o.c7, 99) AS nr_units,
    nullif(nullif(trim(o.c21), '9'), '') AS loan_purpose,
    CASE trim(o.c3) WHEN 'Y' THEN 1 WHEN 'N' THEN 0 END AS first_time_homebuyer,
    (coalesce(trim(o.c5), '') <> '')::INTEGER AS msa,
    nullif(o.c6, 999) AS insurance_percent,
    nullif(o.c10, 999) AS original_debt_to_income,
    nullif(o.c9, 999) AS original_ltv,
    o.c11 AS original_upb,
    (nullif(o.c23, 99) > 1)::INTEGER AS multiple_borrowers  -- before 2018Q2 the count stopped at 2
FROM origination o FULL JOIN history h ON o.c20 = h.loan_id
