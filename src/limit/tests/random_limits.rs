//! Chooses the limits for random operations.

use fastrand::Rng;

use super::limit_model::{Kind, SECOND, Spec};

pub const ALL_KINDS: [Kind; 5] = [
    Kind::Bucket,
    Kind::Sliding,
    Kind::Fixed,
    Kind::Calendar,
    Kind::Concurrent,
];

/// The limits that a scenario's keys have.
#[derive(Clone, Copy)]
pub struct Variety {
    pub kinds: &'static [Kind],
    pub max_limits: usize,
    /// The share of operations that come with other limits, in percent.
    pub changes: u8,
}

pub fn random_specs(rng: &mut Rng, variety: Variety) -> Vec<Spec> {
    let mut specs = Vec::<Spec>::new();
    for _ in 0..rng.usize(1..=variety.max_limits) {
        let kind = *rng.choice(variety.kinds).unwrap();
        let seconds: &[i64] = match kind {
            Kind::Concurrent => &[0],
            Kind::Calendar => &[1, 60, 3600],
            _ if variety.max_limits < 8 => &[1, 2, 10, 60],
            _ => &[1, 20, 60, 100, 200, 300, 400, 500, 600, 800],
        };
        let spec = Spec {
            kind,
            capacity: rng.i64(1..20),
            period: rng.choice(seconds).unwrap() * SECOND,
            // These divide no period, so the store's buckets have the same resolution as the model's.
            rate: rng.choice([1, 7, 11]).unwrap(),
        };
        if !specs.iter().any(|it| it.has_kind_and_period_of(&spec)) {
            specs.push(spec);
        }
    }
    specs
}
