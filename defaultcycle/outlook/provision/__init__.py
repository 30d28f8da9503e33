"""Expected credit loss (ECL), the provision of IFRS 9 and of CECL, as a sum over periods of PD x LGD x EAD.

From the end of the reporting date a loan has N periods to run, of which m make a year; N need not be whole. With its
effective interest rate `eir`, the rate for one period is i = (1 + eir)^(1 / m) - 1. Under one law of the outlook,

    ECL = sum_t q[t] f[t] lgd EAD[t] / (1 + i)^e[t],     over the outlook's periods t.   (E1)

Here q[t] is the marginal PD, the probability of default in period t given survival to the reporting date, and EAD[t] is
the exposure at default. f[t] is the part of period t that lies between the reporting date and the horizon, and e[t] is
the time from the reporting date to the end of that part.

The twelve-month ECL has the horizon min(N, m), and the lifetime ECL has N. A loan in stage 1 is provided for with the
first, and one in stage 2 with the second. Under CECL both stages take the second. A loan in default (stage 3) has

    ECL = lgd EAD[1].                                                                    (E2)

The PD up to a horizon is

    PD = sum_t q[t] f[t].                                                                (E3)

The provision is the mean of these amounts over the outlook's laws, weighted by their probabilities.

Read the modules in this order:

1. `clock` and `terms`: the reporting date, and each loan's columns.
2. `exposure`: EAD[t] and the discount factor.
3. `lifetime`: q[t], during the outlook and after it.
4. `calculation`: the sums over a portfolio and its scenarios.
5. `estimation_error`: how the total varies over the draws of the parameters.
6. `staging` and `movement`: each loan's stage, and why the total moved.
7. `result` and `saved`: what the user gets, and its file.
"""
