//! Turns the `--key` flags into claims: the job's, and those that depend on an item's fields.

use crate::{
    cli::{
        exit::Failure,
        fields::Field,
        key_flags::{KeyFlag, KeyLimits, LimitFlag},
        stdio::eprint_line,
        template::{Syntax, Template},
    },
    client::{Claim, LimitSpec},
    fault::Quoted,
};

const FIELDS: Syntax = Syntax {
    whole: false,
    positions: true,
    names: true,
};

pub struct Keys {
    of_job: Vec<KeyFlag>,
    of_items: Vec<ItemKey>,
    limits: KeyLimits,
}

/// A `--key` with a placeholder in its key or its cost.
struct ItemKey {
    typed: String,
    template: Template,
    cost: Cost,
}

enum Cost {
    Fixed(Option<u64>),
    Field { typed: String, field: Field },
}

impl Keys {
    /// Without `has_fields`, every key is literal.
    pub fn new(
        flags: &[KeyFlag],
        limits: &[LimitFlag],
        rate: Option<LimitSpec>,
        has_fields: bool,
    ) -> Result<Self, Failure> {
        let (mut of_job, mut of_items) = (Vec::new(), Vec::new());
        for flag in flags {
            warn_if_literal(&flag.key, has_fields);
            match ItemKey::parse(flag).filter(|_| has_fields) {
                Some(key) => of_items.push(key),
                None => of_job.push(flag.clone()),
            }
        }
        let literal = of_job.iter().map(|flag| (&*flag.key, None));
        let varying = of_items.iter().map(|key| {
            let template = Some(&key.template).filter(|template| !template.is_literal());
            (&*key.typed, template)
        });
        Ok(Self {
            limits: KeyLimits::new(limits, rate, literal.chain(varying))?,
            of_job,
            of_items,
        })
    }

    pub fn job_claims(&self) -> impl Iterator<Item = Claim> {
        (self.of_job.iter()).map(|flag| self.limits.claim(&flag.key, &flag.key, flag.tokens))
    }

    /// An error continues a sentence that starts with "--key has".
    pub fn item_claims(&self, json: &str) -> Result<Vec<Claim>, String> {
        let claim = |key: &ItemKey| {
            let (filled, tokens) = (key.template.fill(json)?, key.cost.of(json)?);
            Ok(self.limits.claim(&filled, &key.typed, tokens))
        };
        self.of_items.iter().map(claim).collect()
    }
}

impl ItemKey {
    /// Returns `None` for a flag without placeholders.
    fn parse(flag: &KeyFlag) -> Option<Self> {
        let split = flag.key.rsplit_once('=').filter(|_| flag.tokens.is_none());
        let with_cost = split.and_then(|(key, cost)| {
            let field = Template::parse(cost, FIELDS).as_field()?.clone();
            let typed = cost.into();
            Some((key, Cost::Field { typed, field }))
        });
        let (typed, cost) = with_cost.unwrap_or((&flag.key, Cost::Fixed(flag.tokens)));
        let template = Template::parse(typed, FIELDS);
        (!template.is_literal() || matches!(cost, Cost::Field { .. })).then(|| Self {
            typed: typed.into(),
            template,
            cost,
        })
    }
}

impl Cost {
    fn of(&self, json: &str) -> Result<Option<u64>, String> {
        let (typed, field) = match self {
            Self::Fixed(tokens) => return Ok(*tokens),
            Self::Field { typed, field } => (typed, field),
        };
        let value = (field.find(json)).map_err(|why| format!("{typed}, but {why}"))?;
        value.whole_number().map(Some).ok_or_else(|| {
            format!(
                "{typed} as its tokens, but {} is not a whole number in plain digits: correct it, \
                 or end the key with =1 if the field is part of it",
                Quoted(&value.text().unwrap_or_default())
            )
        })
    }
}

/// Warns of braces that were probably meant as a placeholder. Others may be a Redis hash tag.
fn warn_if_literal(key: &str, has_fields: bool) {
    let is_mistaken = match has_fields {
        true => key.contains('{') && Template::parse(key, FIELDS).is_literal(),
        false => Template::has_named_field(key),
    };
    if is_mistaken || key.contains("{}") {
        eprint_line(format_args!(
            "warning: --key {key:?} is taken literally, so all items share it: for a key from each \
             item, name a field of --csv or --json, as in 'host/{{.host}}'"
        ));
    }
}
