//! Dumps that no kernel of today gives at will. `tests/firewall/` has those that one does.

use linux::Family;
use linux::netlink::{Error, Message, Raw};
use ripwire_firewall::{Cause, Field, Interface, Judgement, Known, RuleSet, Span, limits};

const TABLE: u16 = 0xa00;
const CHAIN: u16 = 0xa03;
const RULE: u16 = 0xa06;
const SET: u16 = 0xa09;
const ELEMENTS: u16 = 0xa0c;
const ACCEPT: Judgement = Judgement::Accept { mark: 0 };

trait Numbers {
    /// Attributes 1, 2 and so on.
    fn numbers(self, values: &[u32]) -> Self;
    fn number(self, kind: u16, value: u32) -> Self;
    fn expression(self, name: &str, data: impl FnOnce(Raw) -> Raw) -> Self;
}

impl Numbers for Raw {
    fn numbers(self, values: &[u32]) -> Self {
        (values.iter().zip(1..)).fold(self, |raw, (&value, kind)| raw.number(kind, value))
    }

    fn number(self, kind: u16, value: u32) -> Self {
        self.u32(kind, value.to_be())
    }

    fn expression(self, name: &str, data: impl FnOnce(Raw) -> Raw) -> Self {
        self.nested(1, |item| item.text(1, name).nested(2, data))
    }
}

fn in_table() -> Raw {
    Raw::new(0, &[2, 0, 0, 0]).text(1, "t")
}

fn rule(expressions: impl FnOnce(Raw) -> Raw) -> Raw {
    let rule = in_table().text(2, "c").attribute(3, &[0; 8]);
    rule.nested(4, expressions)
}

fn elements(hosts: &[u32]) -> Raw {
    let key = |list: Raw, &host| list.nested(1, |it| it.nested(1, |key| key.number(1, host)));
    (in_table().text(2, "s")).nested(3, |list| hosts.iter().fold(list, key))
}

/// A forward chain that drops the sources in a set.
#[derive(Clone)]
struct Kernel {
    table: Raw,
    chain: Raw,
    set: Raw,
    rules: Vec<Raw>,
    /// The messages of each dump of the set. The last is repeated.
    dumps: Vec<Vec<Raw>>,
}

impl Kernel {
    fn new() -> Self {
        let chain = in_table().text(3, "c").number(5, 1).text(7, "filter");
        let drop = |data: Raw| data.nested(2, |verdict| verdict.number(1, 0));
        let rule = rule(|list| {
            list.expression("payload", |data| data.numbers(&[1, 1, 12, 4]))
                .expression("lookup", |data| data.text(1, "s").number(2, 1))
                .expression("immediate", |data| data.number(1, 0).nested(2, drop))
        });
        Self {
            table: in_table(),
            chain: chain.nested(4, |hook| hook.numbers(&[2, 0])),
            set: in_table().text(2, "s").number(5, 4),
            rules: vec![rule],
            dumps: vec![vec![elements(&[1])]],
        }
    }

    /// The kernel's answers are told apart by their kind, so every request gets all of them.
    fn read(mut self) -> Result<RuleSet, Error> {
        RuleSet::read(&mut |request, each| {
            let mut answers = vec![(TABLE, &self.table), (CHAIN, &self.chain), (SET, &self.set)];
            answers.extend(self.rules.iter().map(|rule| (RULE, rule)));
            answers.extend(self.dumps[0].iter().map(|list| (ELEMENTS, list)));
            for (kind, body) in answers {
                let length = (16 + body.payload().len() as u32).to_ne_bytes();
                let bytes = [&length[..], &kind.to_ne_bytes(), &[0; 10], body.payload()].concat();
                Message::split(&bytes).for_each(&mut *each);
            }
            let names_a_set = request.payload().len() > 4;
            if names_a_set && self.dumps.len() > 1 {
                self.dumps.remove(0);
            }
            Ok(())
        })
    }

    fn judge(self, source: u32) -> Judgement {
        let [west, east] = [1, 2].map(|index| Interface::ethernet(index, "any"));
        let mut known = Known::pair(Family::V4, west, east);
        known.fields[Field::Source] = Span::only(source);
        self.read().unwrap().judge(&known)
    }

    fn cause(self) -> Option<Cause> {
        match self.judge(2) {
            Judgement::Unknown(obstacle) => Some(obstacle.cause),
            _ => None,
        }
    }
}

#[test]
fn what_a_newer_kernel_adds_is_not_understood() {
    assert!(matches!(Kernel::new().judge(1), Judgement::Drop(_)));
    assert_eq!(Kernel::new().judge(2), ACCEPT);
    let check = |name: &str, change: fn(&mut Kernel)| {
        let mut kernel = Kernel::new();
        change(&mut kernel);
        assert_eq!(kernel.cause(), Some(Cause::NotUnderstood(name.into())));
    };
    check("chain", |it| it.table = in_table().number(2, 8));
    check("chain", |it| it.table = in_table().number(30, 0));
    check("chain", |it| it.chain = it.chain.clone().number(10, 8));
    check("chain", |it| it.chain = it.chain.clone().number(99, 0));
    check("rule", |it| it.rules[0] = it.rules[0].clone().number(30, 0));
    check("lookup", |it| it.set = it.set.clone().number(3, 0x200));
    check("lookup", |it| it.set = it.set.clone().number(30, 0));
    check("lookup", |it| it.dumps[0][0] = elements(&[1]).number(30, 0));
    check("novel", |it| {
        it.rules[0] = rule(|list| list.expression("novel", |data| data));
    });
    check("meta", |it| {
        it.rules[0] = rule(|list| list.expression("meta", |data| data.numbers(&[1, 99])));
    });
    check("counter", |it| {
        it.rules[0] = rule(|list| list.expression("counter", |data| data.number(9, 0)));
    });
}

#[test]
fn a_dump_that_repeats_an_element_has_missed_one() {
    let mut kernel = Kernel::new();
    kernel.dumps = vec![vec![elements(&[1]), elements(&[1])]];
    assert!(matches!(kernel.clone().read(), Err(Error::Interrupted)));
    kernel.dumps.push(vec![elements(&[1]), elements(&[2])]);
    assert!(matches!(kernel.judge(2), Judgement::Drop(_)));
}

#[test]
fn an_element_that_expires_during_a_dump_hides_no_other() {
    let mut kernel = Kernel::new();
    kernel.set = kernel.set.number(3, 0x10);
    kernel.dumps = vec![
        vec![elements(&[1]), elements(&[3])],
        vec![elements(&[2]), elements(&[3])],
    ];
    assert!(matches!(kernel.judge(2), Judgement::Drop(_)));
}

#[test]
fn a_rule_set_past_a_limit_is_left_to_linux() {
    let too_large = |what, limit| Some(Cause::TooLarge { what, limit });
    let mut kernel = Kernel::new();
    kernel.rules.resize(limits::RULES, rule(|list| list));
    assert_eq!(kernel.clone().judge(2), ACCEPT);
    kernel.rules.push(rule(|list| list));
    assert_eq!(kernel.cause(), too_large("rules", limits::RULES));

    let mut kernel = Kernel::new();
    kernel.dumps[0] = vec![elements(&[1; 1000]); limits::ELEMENTS / 1000 + 1];
    let elements = too_large("elements in sets", limits::ELEMENTS);
    assert_eq!(kernel.cause(), elements);
}
