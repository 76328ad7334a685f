//! Rules in CEL. The `cel` crate parses and evaluates them. This adds checks at load, and a bound on their cost.

mod budget;
mod check;
mod comments;
mod doubts;
mod input;
mod library;
mod mistake;
mod parse;
mod pattern;
mod re2;
mod types;
pub(crate) mod value;

use cel::common::types::CelBool;
use cel::common::value::CowVal;
use cel::context::VariableResolver;
use cel::{Context, ExecutionError, IdedExpr};

pub(crate) use check::Vocabulary;
pub(crate) use comments::comments;
pub(crate) use input::{Input, Variable};
pub(crate) use mistake::Mistake;

use self::check::Checker;
use self::input::Form;
use self::pattern::Pattern;
use self::value::Value;
use crate::text::quote;

pub(crate) struct Expression {
    pub(crate) text: String,
    tree: IdedExpr,
    inputs: Vec<Input>,
    patterns: Vec<Pattern>,
    recent_steps: budget::RecentSteps,
    /// Every string and member name in the expression. Any of them may be a key into a map that it reads whole.
    constants: Vec<String>,
    /// Parts that are valid, but unlikely to mean what their author meant.
    pub(crate) doubts: Vec<Mistake>,
}

/// An expression together with its inputs' values for one request.
pub(crate) struct Bound<'a> {
    expression: &'a Expression,
    /// The values are in the same order as the expression's `inputs`.
    values: Vec<Found<'a>>,
}

/// An input's value, or `None` for a key that its map lacks. An error says why the value cannot be known, and fails the
/// expression unless its result does not depend on that input.
pub(crate) type Found<'a> = Result<Option<Value<'a>>, String>;

impl Expression {
    pub(crate) fn compile(text: &str, vocabulary: &Vocabulary<'_>) -> Result<Self, Mistake> {
        let mut tree = parse::parse(text)?;
        let checked = Checker::check(&mut tree, vocabulary).map_err(|mistake| mistake.placed_in(text))?;
        Ok(Self {
            text: text.into(),
            tree,
            inputs: checked.inputs,
            patterns: checked.patterns,
            recent_steps: Default::default(),
            constants: checked.constants,
            doubts: checked.doubts,
        })
    }

    pub(crate) fn inputs(&self) -> &[Input] {
        &self.inputs
    }

    /// What an evaluation has lately cost, in plain requests. It is 0 for all but long loops.
    pub(crate) fn recent_cost(&self) -> usize {
        self.recent_steps.cost()
    }

    pub(crate) fn constants(&self) -> &[String] {
        &self.constants
    }

    pub(crate) fn reads(&self, variable: Variable) -> bool {
        self.inputs.iter().any(|input| input.variable == variable)
    }

    pub(crate) fn mentions(&self, name: &str) -> bool {
        self.constants.iter().any(|own| own == name)
    }

    /// The keys of a map that the expression names, or could be looking for where it reads the whole map.
    pub(crate) fn keys_of(&self, map: Variable) -> Vec<&str> {
        let inputs = || self.inputs.iter().filter(|input| input.variable == map);
        let is_read_whole = inputs().any(|input| input.key.is_none());
        let named = inputs().filter_map(|input| input.key.as_ref());
        let mut keys: Vec<_> = named
            .chain(self.constants.iter().filter(|_| is_read_whole))
            .map(String::as_str)
            .collect();
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    /// Gathers the inputs' values. It calls `find` only for the variables and map keys that the expression names.
    pub(crate) fn bind<'a>(&'a self, find: impl Fn(Variable, Option<&str>) -> Found<'a>) -> Bound<'a> {
        let bind = |input: &Input| Ok(input.shape(find(input.variable, input.key.as_deref())?));
        Bound {
            expression: self,
            values: self.inputs.iter().map(bind).collect(),
        }
    }
}

impl Bound<'_> {
    /// Fails with the cause unless the result is true.
    pub(crate) fn evaluate(&self) -> Result<(), String> {
        let root: &Context<'_, '_> = library::root();
        let mut scope = root.new_inner_scope();
        scope.set_variable_resolver(self);
        let result = budget::within(&self.expression.recent_steps, || {
            cel::Value::resolve_val(&self.expression.tree, &scope)
        });
        let value = result.ok_or("it needs too many steps for values this large")?;
        let value = value.map_err(|error| self.describe_error(&error))?;
        match value.downcast_ref::<CelBool>().map(|result| *result.inner()) {
            Some(true) => Ok(()),
            Some(false) => Err("it gave false".into()),
            None => Err(format!("it gave a {}, not true", value.get_type().name())),
        }
    }

    /// Describes each input's value for `explain`. Secret values are not shown.
    pub(crate) fn describe(&self, is_secret: impl Fn(&Input) -> bool) -> Vec<String> {
        let shown = |(input, value): (&Input, &Found<'_>)| match value {
            Ok(Some(_)) if input.form != Form::Presence && is_secret(input) => format!("{} is not shown", input.name),
            Ok(Some(value)) => format!("{} = {}", input.name, value::describe(value.as_ref())),
            Ok(None) => format!("{} is absent", input.name),
            Err(_) => format!("{} is unknown", input.name),
        };
        self.expression.inputs.iter().zip(&self.values).map(shown).collect()
    }

    /// Rewords an error of the `cel` crate. Most of its messages print whole values, which may be credentials.
    fn describe_error(&self, error: &ExecutionError) -> String {
        match error {
            ExecutionError::UndeclaredReference(name) => {
                let mut inputs = self.expression.inputs.iter().zip(&self.values);
                let unknown = inputs.find_map(|(input, value)| value.as_ref().err().filter(|_| input.name == **name));
                unknown.cloned().unwrap_or_else(|| format!("{name} is absent"))
            }
            ExecutionError::NoSuchKey(key) if self.expression.mentions(key) => {
                format!("the key {} is absent", quote(key))
            }
            ExecutionError::NoSuchKey(_) => "a key that it computes is absent".into(),
            ExecutionError::NoSuchOverload(_) => error.to_string(),
            ExecutionError::UnexpectedType { want, .. } => format!("a value is not of the type {want}"),
            ExecutionError::FunctionError { function, .. } => format!("{function} cannot take its argument"),
            ExecutionError::IndexOutOfBounds(_) => "an index is beyond its list".into(),
            ExecutionError::DivisionByZero(_) | ExecutionError::RemainderByZero(_) => "it divides by zero".into(),
            ExecutionError::Overflow(..) => "a number is too large".into(),
            _ => "an operator cannot take the types of its values".into(),
        }
    }
}

impl VariableResolver for Bound<'_> {
    fn resolve<'b>(&'b self, name: &str) -> Option<CowVal<'b, 'b>> {
        let Expression { inputs, patterns, .. } = self.expression;
        match inputs.iter().position(|input| input.name == name) {
            Some(place) => Some(CowVal::Borrowed(self.values.get(place)?.as_ref().ok()?.as_deref()?)),
            None => Some(CowVal::Borrowed(patterns.iter().find(|pattern| pattern.name == name)?)),
        }
    }
}
