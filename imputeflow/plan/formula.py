"""Model formulas, in Wilkinson's notation and with formulaic's term names.

    Surv(time, death) ~ arm * C(stage, reference=2) + log(alk.phos) + I(age ** 2) + strata(site)
    score ~ week * arm + (1 + week | subject)

Each factor is an expression of `plan.expression`, so nothing in a formula is run as Python.
"""

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import product

from imputeflow.errors import PlanError
from imputeflow.plan import limits
from imputeflow.plan.bases import ARGUMENTS, Call
from imputeflow.plan.brackets import QUOTED, arguments_of, inside, pieces_of, split
from imputeflow.plan.data import Level
from imputeflow.plan.expression import KEYWORDS, Expression, parse_expression
from imputeflow.section import Key

_NAME = r"[^\W\d][\w.]*"
_MOST_TERMS = 2000


@dataclass(frozen=True)
class Factor:
    """A column or an expression. `categorical` is set by C(); text is categorical without it."""

    name: str
    expression: Expression = field(compare=False)
    categorical: bool = False
    reference: Level | None = None
    # The basis that it is a column of, such as ns(age, df=4), and the numbers that fix that.
    basis: str | None = None
    fixed: tuple[float, ...] = ()
    # The names of the levels 0, 1, ..., as cut() gives them.
    labels: tuple[str, ...] = ()

    @property
    def column(self) -> str | None:
        """The column's name, where the expression is nothing more."""
        return self.expression.columns[0] if isinstance(self.expression.tree, ast.Name) else None


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class RandomEffects:
    """`(1 + week | subject)`."""

    group: str
    terms: tuple[Term, ...]
    intercept: bool


@dataclass(frozen=True)
class Formula:
    """`terms` leaves out the intercept; `response` holds the time and the event for Surv()."""

    text: str
    response: tuple[Expression, ...]
    terms: tuple[Term, ...]
    intercept: bool = True
    offsets: tuple[Expression, ...] = ()
    strata: tuple[Expression, ...] = ()
    random: RandomEffects | None = None
    # The start of Surv(start, stop, event); and the total of cbind(a, b), whose response is a's share.
    entry: Expression | None = None
    trials: Expression | None = None

    @property
    def as_written(self) -> str:
        return re.sub(r", fixed=\[[^]]*\]", "", self.text)

    @property
    def columns(self) -> tuple[str, ...]:
        terms = (*self.terms, *(self.random.terms if self.random else ()))
        factors = (factor.expression for term in terms for factor in term)
        expressions = (
            *self.response,
            *factors,
            *self.offsets,
            *self.strata,
            *filter(None, [self.entry, self.trials]),
        )
        names = [name for expression in expressions for name in expression.columns]
        return tuple(dict.fromkeys([*names, *([self.random.group] if self.random else [])]))


def term_name(term: Term) -> str:
    return ":".join(factor.name for factor in term)


def parse_formula(text: str, key: Key = ()) -> Formula:
    """Read `response ~ terms`. A response alone stands for `response ~ 1`."""
    try:
        return _Parser(tuple(key)).formula(text)
    except RecursionError:
        raise PlanError(limits.NESTING.refusal("The formula"), key) from None
    except PlanError as error:
        raise PlanError(f"The formula '{text}' is wrong. {error.message}", key) from None


def parse_formula_expression(text: str, key: Key = ()) -> Expression:
    """An expression as a formula spells it: `alk.phos` is a name, and `np.log` is `log`."""

    def quote(match: re.Match[str]) -> str:
        word, call = match["name"], match["call"]
        if word is None or word in KEYWORDS:
            return match[0]
        return match[0].removeprefix("np.") if call else f"`{word}`"

    quoted = re.sub(rf"{QUOTED}|(?<![\w.])(?P<name>{_NAME})(?P<call>\s*\()?", quote, text)
    try:
        parsed = parse_expression(quoted, key)
    except PlanError as error:
        raise PlanError(error.message.replace(quoted, text), key) from None
    return Expression(_tidy(text), parsed.columns, parsed.tree, parsed.key)


class _Parser:
    """Splits the text at its loosest operator, outside brackets and quotes, and recurses."""

    def __init__(self, key: tuple[str | int, ...]) -> None:
        self.key = key
        # As in R, the last 0 or 1 decides, however deep in brackets, and each minus before it reverses it.
        self.intercept, self.is_adding = True, True

    def formula(self, text: str) -> Formula:
        sides = pieces_of(text, "~")
        if len(sides) > 2 or not all(sides):
            raise PlanError("Write one response, then ~, then the terms, as in 'y ~ x + z'.")
        fixed, offsets, strata, random = [], [], [], []
        for sign, piece in split(sides[1] if len(sides) == 2 else "1", r"[+-]"):
            bars = pieces_of(inside(piece) or "", r"\|")
            if sign != "-" and (arguments := arguments_of(piece, "offset")):
                offsets += [self.expression(each) for each in arguments]
            elif sign != "-" and (arguments := arguments_of(piece, "strata")):
                strata += [self.expression(each) for each in arguments]
            elif sign != "-" and len(bars) > 1:
                random.append(self.random_effects(bars))
            else:
                fixed.append(sign + piece)
        if len(random) > 1:
            raise PlanError("One grouping is supported. Put its effects together, as in (1 + x | group).")
        terms, intercept = self.side("".join(fixed) or "1")
        response, entry, trials = self.response(sides[0])
        grouping = random[0] if random else None
        return Formula(
            text, response, terms, intercept, tuple(offsets), tuple(strata), grouping, entry, trials
        )

    def response(self, text: str) -> tuple[tuple[Expression, ...], Expression | None, Expression | None]:
        if (counts := arguments_of(text, "cbind")) is not None:
            if len(counts) != 2:
                raise PlanError(
                    "cbind() takes the successes and the failures, as in cbind(cured, n - cured)."
                )
            total = f"({counts[0]}) + ({counts[1]})"
            return (
                (self.expression(f"ifelse({total} == 0, 0, ({counts[0]}) / ({total}))"),),
                None,
                self.expression(total),
            )
        arguments = arguments_of(text, "Surv")
        if arguments is not None and len(arguments) not in (2, 3):
            raise PlanError(
                "Write Surv(time, event), as in Surv(time, status == 2); or Surv(start, stop, event)."
            )
        expressions = [self.expression(each) for each in arguments or [text]]
        return tuple(expressions[-2:]), expressions[0] if len(expressions) == 3 else None, None

    def basis(self, function: str, arguments: list[str]) -> list[Term]:
        call = Call.read(function, arguments)
        given = [re.sub(r"\s*=\s*", "=", each) for each in arguments[1:] if not each.startswith("fixed")]
        name = f"{function}({', '.join([_tidy(arguments[0]), *given])})"
        columns, fixed = call.columns(), tuple(call.settings.get("fixed", ()))
        names = (
            [name] if function in ("scale", "cut") else [f"{name}[{at}]" for at in range(1, len(columns) + 1)]
        )
        return [
            (Factor(own, self.expression(column), function == "cut", None, name, fixed, call.labels()),)
            for own, column in zip(names, columns, strict=True)
        ]

    def random_effects(self, sides: list[str]) -> RandomEffects:
        if len(sides) != 2 or not all(sides) or not re.fullmatch(rf"{_NAME}|`[^`]+`", sides[1]):
            raise PlanError("Random effects take one | and one grouping column, as in (1 + x | group).")
        return RandomEffects(sides[1].strip("`"), *self.side(sides[0]))

    def side(self, text: str) -> tuple[tuple[Term, ...], bool]:
        """The terms in order of degree, and whether there is an intercept."""
        self.intercept = True
        terms = self.sum(text)
        return tuple(sorted(filter(None, terms), key=len)), self.intercept

    def sum(self, text: str) -> list[Term]:
        terms: list[Term] = []
        is_adding = self.is_adding
        for position, (sign, piece) in enumerate(split(text, r"\+\s*-|[+-]")):
            if position == 0 and not piece and text.strip():
                continue
            sign = sign[-1:]
            if piece == "0":
                sign, piece = "+" if sign == "-" else "-", "1"
            self.is_adding = is_adding != (sign == "-")
            operand = self.product(piece)
            self.is_adding = is_adding
            if sign == "-":
                removed = set(map(frozenset, operand))
                terms = [term for term in terms if frozenset(term) not in removed]
            else:
                terms = _distinct([*terms, *operand])
        return terms

    def product(self, text: str) -> list[Term]:
        (_, first), *others = split(text, r"(?<!\*)\*(?!\*)|/")
        terms = self.interaction(first)
        for sign, piece in others:
            operand = self.interaction(piece)
            if sign == "*":
                terms = _distinct([*terms, *operand, *_cross(terms, operand)])
            else:
                terms = _distinct([*terms, *_cross([sum(terms, ())], operand)])
        return terms

    def interaction(self, text: str) -> list[Term]:
        terms: list[Term] = [()]
        for piece in pieces_of(text, ":"):
            terms = _cross(terms, self.power(piece))
        return terms

    def power(self, text: str) -> list[Term]:
        base, *exponents = pieces_of(text, r"\*\*|\^")
        terms = crossed = self.atom(base)
        if exponents and (len(terms) == 1 or not re.fullmatch(r"[1-9]", "^".join(exponents))):
            raise PlanError(f"For a power write I({text}). (a + b)**2 means a + b + a:b.")
        for _ in range(int(exponents[0]) - 1 if exponents else 0):
            crossed = _distinct([*crossed, *_cross(crossed, terms)])
        return crossed

    def atom(self, text: str) -> list[Term]:
        if not text:
            raise PlanError("An operator lacks a term on one side.")
        if text == "1":
            self.intercept = self.is_adding
            return [()]
        if text == ".":
            raise PlanError("Only an analysis's formula can hold '.'. List the terms by name.")
        if (inner := inside(text)) is not None:
            while (deeper := inside(inner)) is not None:
                inner = deeper
            return self.sum(inner)
        if arguments := arguments_of(text, "factor") or arguments_of(text, "as.factor"):
            raise PlanError(f"For a term per level write C({arguments[0]}).")
        if (function := text.partition("(")[0].strip()) in ARGUMENTS and (
            arguments := arguments_of(text, function)
        ):
            return self.basis(function, arguments)
        if arguments := arguments_of(text, "C"):
            return [(self.categorical(text, arguments),)]
        if not re.fullmatch(rf"{_NAME}|`[^`]+`|{_NAME}\s*\(.*\)|\{{.*\}}", text, re.DOTALL):
            raise PlanError(
                f"'{text}' is not a term. Put a calculation in I(), and a name with spaces or "
                "punctuation in `backticks`."
            )
        expression = self.expression(text)
        return [(Factor(_tidy(inside(text, "{") or text), expression),)]

    def categorical(self, text: str, arguments: list[str]) -> Factor:
        setting = r"(?:reference\s*=|(?:Treatment|contr\.treatment)\((?:\s*(?:reference|base)\s*=)?)"
        level = r"""'(?P<single>[^']*)'|"(?P<double>[^"]*)"|(?P<number>-?\d+(?:\.\d*)?)"""
        match = re.fullmatch(rf"{setting}\s*(?:{level})\s*\)?", ",".join(arguments[1:]))
        if len(arguments) > 1 and match is None:
            raise PlanError("C() takes a column and a reference level, as in C(arm, reference='placebo').")
        reference: Level | None = None
        if match:
            reference = float(match["number"]) if match["number"] else match["single"] or match["double"]
        return Factor(_tidy(text), self.expression(arguments[0]), True, reference)

    def expression(self, text: str) -> Expression:
        if scaled := arguments_of(text, "scale"):
            [text] = Call.read("scale", scaled).columns()
        wrapped = arguments_of(text, "I")
        expression = parse_formula_expression(",".join(wrapped or [inside(text, "{") or text]), self.key)
        if not expression.columns:
            raise PlanError(f"'{text}' names no column.")
        return expression


def _cross(left: list[Term], right: list[Term]) -> list[Term]:
    _require_few(len(left) * len(right) // 50)
    return _distinct(tuple(dict.fromkeys((*one, *other))) for one, other in product(left, right))


def _distinct(terms: Iterable[Term]) -> list[Term]:
    first_spelling: dict[frozenset[Factor], Term] = {}
    for term in terms:
        first_spelling.setdefault(frozenset(term), term)
    _require_few(len(first_spelling))
    return list(first_spelling.values())


def _require_few(terms: int) -> None:
    if terms > _MOST_TERMS:
        raise PlanError(f"It expands to more than {_MOST_TERMS} terms. Cross fewer factors.")


def _tidy(text: str) -> str:
    """One spelling for a factor, whatever its spacing, since fits are pooled by name."""
    text = text.strip()
    if re.fullmatch(rf"{_NAME}|`[^`]+`", text):
        return text.strip("`")
    names: list[str] = []

    def hide(match: re.Match[str]) -> str:
        names.append(match[0])
        return f"__name_{len(names) - 1}__"

    try:
        spaced = ast.unparse(ast.parse(re.sub(r"`[^`]+`", hide, text), mode="eval"))
    except (SyntaxError, ValueError, RecursionError):
        return text
    return re.sub(r"__name_(\d+)__", lambda match: names[int(match[1])], spaced) if names else spaced
