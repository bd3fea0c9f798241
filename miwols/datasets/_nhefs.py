"""Smokers in the NHANES I Epidemiologic Follow-up Study."""

from importlib import resources

import pandas as pd


def load_nhefs() -> pd.DataFrame:
    """
    Load 1,629 smokers who were examined in 1971 and followed up in 1982.

    Returns
    -------
    DataFrame
        A fresh copy, with these columns. Confounders date from 1971.

        ===================== ======= ===============================================
        Column                Missing Meaning
        ===================== ======= ===============================================
        ``seqn``              0       Identifier
        ``qsmk``              0       Quit smoking by 1982: 1 yes, 0 no
        ``wt82_71``           63      Weight gained from 1971 to 1982, kg
        ``death``             0       Died by 1992: 1 yes, 0 no
        ``sex``               0       0 male, 1 female
        ``race``              0       0 white, 1 Black or other
        ``age``               0       Years
        ``education``         0       1 up to eighth grade, 2 some high school, 3
                                      high school, 4 some college, 5 college or more
        ``smokeintensity``    0       Cigarettes a day
        ``smokeyrs``          0       Years as a smoker
        ``exercise``          0       In leisure time: 0 much, 1 moderate, 2 little
        ``active``            0       On a usual day: 0 very, 1 moderately, 2 not
                                      active
        ``wt71``              0       Weight, kg
        ``income``            62      Family income band, from 11 (under $1,000) to
                                      22 ($25,000 or more)
        ``cholesterol``       16      Serum cholesterol, mg per 100 ml
        ``price71``           92      Mean tobacco price in the state, 2008 dollars
        ``alcoholhowmuch``    417     Amount drunk on an occasion
        ``months``            0       The month of death, with January 1983 as 1; 120
                                      for those alive at the end of 1992
        ``smkintensity82_71`` 0       Change in cigarettes a day from 1971 to 1982
        ``alcoholfreq``       0       Drinks 0 almost daily, 1 two or three times a
                                      week, 2 one to four times a month, 3 under 12
                                      times a year, 4 not in the last year, 5 unknown
        ===================== ======= ===============================================

    Notes
    -----
    The NHANES I Epidemiologic Follow-up Study (NHEFS) was run by the US National
    Center for Health Statistics and the National Institute on Aging, and its data
    is in the public domain. This extract is the one prepared by Hernán and Robins
    for their book *Causal Inference*, as distributed in the ``causaldata`` package.

    Examples
    --------
    >>> import miwols
    >>> miwols.datasets.load_nhefs().shape
    (1629, 20)
    """
    with resources.files("miwols.datasets").joinpath("nhefs.csv").open("rb") as file:
        return pd.read_csv(file)
