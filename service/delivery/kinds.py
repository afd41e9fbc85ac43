"""Each type of sink that the configuration can name."""

from service.delivery import alertmanager, pagerduty, slack, teams, webhook

KINDS = {
    "webhook": webhook.KIND,
    "alertmanager": alertmanager.KIND,
    "pagerduty": pagerduty.KIND,
    "slack": slack.KIND,
    "teams": teams.KIND,
}
