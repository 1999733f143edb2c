//! kustomize cannot put a file into a `PrometheusRule`, so that has a copy of the alerts.

const RULE: &str = include_str!("../../../packaging/kubernetes/monitoring/prometheusrule.yaml");
const ALERTS: &str = include_str!("../../../packaging/monitoring/alerts.yml");

#[test]
fn a_cluster_has_the_same_alerts_as_other_hosts() {
    let spec = RULE.split_once("\nspec:").unwrap().1.replace("\n  ", "\n");
    assert!(
        spec.trim_start() == ALERTS,
        "they differ; in packaging/, run:
        rule=kubernetes/monitoring/prometheusrule.yaml
        sed -i '/^spec:/q' $rule && sed 's/^./  &/' monitoring/alerts.yml >> $rule"
    );
}
