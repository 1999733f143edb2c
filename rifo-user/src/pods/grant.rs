//! From what pods and namespaces ask for, and what the operator allows, to rules. It is pure.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use clap::ValueEnum;

use crate::pattern::{self, Pattern};
use crate::settings::pods::{PREFIX, Pods};
use crate::settings::{Class, Invalid, Rate, Rule, parse_limit};

/// The keys of the labels and annotations begin with this.
pub const DOMAIN: &str = "rifo/";
/// A rule outlasts its last pod by at least this long, so that a short job's counts are still scraped.
const LINGER: Duration = Duration::from_mins(5);

/// The section `[pods]`.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Policy {
    /// The namespaces whose pods may be urgent.
    #[arg(long, value_parser = namespaces)]
    pub(super) urgent: Vec<Pattern>,
}

impl Policy {
    pub(crate) fn allows(&self, namespace: &str) -> bool {
        self.urgent.iter().any(|it| it.matches(namespace))
    }
}

fn namespaces(text: &str) -> Result<Pattern, Invalid> {
    if text.is_empty() || text.contains(|it: char| it.is_uppercase() || " ,/".contains(it)) {
        return Err(Invalid(
            "it is a list of namespaces, in small letters, such as [\"kube-system\", \"voice-*\"]",
        ));
    }
    Pattern::new(text).ok_or(Invalid(pattern::REMEDY))
}

/// The labels and annotations that are for us, without [`DOMAIN`].
pub type Asked = BTreeMap<String, String>;

/// One that has not ended.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pod {
    pub asked: Asked,
    pub addresses: Vec<IpAddr>,
    pub has_hosts_network: bool,
    /// Whether it is to stay, and when it was made. Of two pods that name one address, the greater has it.
    pub claim: (bool, i64),
}

/// What concerns this node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cluster {
    /// By their namespaces and names.
    pub pods: BTreeMap<[String; 2], Pod>,
    /// Only those that ask for something.
    pub namespaces: BTreeMap<String, Asked>,
}

/// What one pod or namespace may have.
#[derive(Default)]
struct Terms {
    class: Option<Class>,
    limits: [Option<Rate>; 2],
    refusals: Vec<String>,
}

impl Terms {
    /// `barred` is why it can have nothing of its own, if that is so.
    fn new(who: &str, asked: &Asked, may_be_urgent: bool, barred: Option<&'static str>) -> Self {
        let mut terms = Self::default();
        for (key, value) in asked {
            let read = match barred {
                Some(why) => Err(Invalid(why)),
                None => terms.read(key, value, may_be_urgent),
            };
            if let Err(why) = read {
                (terms.refusals).push(format!("{who} asks for {DOMAIN}{key}={value}, and {why}"));
            }
        }
        terms
    }

    fn read(&mut self, key: &str, value: &str, may_be_urgent: bool) -> Result<(), Invalid> {
        match (key, Class::from_str(value, true)) {
            ("class", Ok(Class::Urgent)) if !may_be_urgent => {
                Err(Invalid("`urgent` under [pods] does not name its namespace"))?;
            }
            ("class", Ok(class)) => self.class = Some(class),
            ("class", Err(_)) => Err(Invalid("a class is urgent, normal or background"))?,
            ("limit", _) => self.limits[0] = Some(parse_limit(value)?),
            ("download-limit", _) => self.limits[1] = Some(parse_limit(value)?),
            _ => Err(Invalid("the keys are class, limit and download-limit"))?,
        }
        Ok(())
    }

    fn is_limited(&self) -> bool {
        self.limits != [None; 2]
    }
}

/// A rule for each namespace and class, and one for each pod that has limits of its own.
pub fn grant(cluster: &Cluster, policy: &Policy) -> Vec<Rule> {
    let mut pods: Vec<_> = cluster.pods.iter().collect();
    pods.sort_by_key(|it| it.1.claim);
    let owners =
        (pods.iter()).flat_map(|&(key, pod)| pod.addresses.iter().map(move |it| (it, key)));
    let owners: HashMap<_, _> = owners.collect();

    // With their places. Where limits are too many, the namespaces' come first, and then the namespaces take
    // turns with their oldest pods.
    let (mut rules, mut limited) = (BTreeMap::new(), HashMap::<_, u32>::new());
    for (key @ [namespace, name], pod) in pods {
        let addresses = pod.addresses.iter().filter(|it| owners[it] == key);
        let members: Vec<_> = addresses.map(|it| (*it, name.clone())).collect();
        if members.is_empty() && (!pod.has_hosts_network || pod.asked.is_empty()) {
            continue;
        }
        let may_be_urgent = policy.allows(namespace);
        let asked = cluster.namespaces.get(namespace).cloned();
        let common = Terms::new(namespace, &asked.unwrap_or_default(), may_be_urgent, None);
        let barred = if pod.has_hosts_network {
            Some("a pod on the host's network has no address to be known by")
        } else {
            // A rule of its own would take it out of the queue that is that limit.
            (common.is_limited()).then_some("all pods of a namespace with a limit are alike")
        };
        let who = format!("{namespace}/{name}");
        let own = Terms::new(&who, &pod.asked, may_be_urgent, barred);
        let class = own.class.or(common.class);
        let (group, place, [limit, download_limit]) = match class {
            _ if own.is_limited() => {
                let turn = limited
                    .entry(namespace)
                    .and_modify(|it| *it += 1)
                    .or_default();
                (who, Some((*turn, pod.claim.1)), own.limits)
            }
            Some(class) if !common.is_limited() => {
                (format!("{namespace}:{class}"), None, [None; 2])
            }
            _ => (namespace.clone(), None, common.limits),
        };
        let rule = rules.entry((place, group.clone())).or_insert_with(|| Rule {
            name: format!("{PREFIX}{group}"),
            class,
            limit,
            download_limit,
            ..Rule::default()
        });
        let pods = rule.pods.get_or_insert_with(|| Pods {
            namespace: namespace.clone(),
            refusals: common.refusals,
            ..Pods::default()
        });
        pods.members.extend(members);
        pods.refusals.extend(own.refusals);
    }
    rules.into_values().collect()
}

/// The rules that have been given, as they are without their pods, and since when they have had none.
#[derive(Default)]
pub struct Departed(BTreeMap<String, (Rule, Option<Instant>)>);

impl Departed {
    pub fn add_to(&mut self, mut rules: Vec<Rule>, now: Instant) -> Vec<Rule> {
        self.0
            .retain(|_, it| now < *it.1.get_or_insert(now) + LINGER);
        for rule in &rules {
            let namespace = rule.pods.iter().map(|it| &*it.namespace).collect();
            let empty = Rule {
                name: rule.name.clone(),
                class: rule.class,
                pods: Some(Pods {
                    namespace,
                    ..Pods::default()
                }),
                ..Rule::default()
            };
            self.0.insert(rule.name.clone(), (empty, None));
        }
        let departed = self.0.values().filter(|it| it.1.is_some());
        rules.extend(departed.map(|it| it.0.clone()));
        rules
    }
}
