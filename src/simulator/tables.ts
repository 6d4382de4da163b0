/** A simulation's results as tables of text: a header, and then a row for each outcome. Figures are means. */
import { least } from 'd3-array';
import { present } from '../model/errors.js';
import type { IdleOutcome, Outcome, Simulation, Spread } from './simulate.js';

export interface Table {
  title: string;
  header: string[];
  rows: string[][];
}

export const ALGORITHM_NAMES = { qshare: 'QShare', literal: 'literal' };

const fixed = (value: number, digits: number, unit = '') => (Number.isNaN(value) ? '-' : value.toFixed(digits) + unit);
const percent = (share = NaN) => fixed(100 * share, 1, '%');
const spanned = ({ mean, low, high }: Spread) =>
  high > low ? `${percent(mean)} (${fixed(100 * low, 1)}–${fixed(100 * high, 1)})` : percent(mean);

/** The paper shows utilisation with half of the tenants idle. */
export function nearestHalfIdle({ throughput }: Outcome): IdleOutcome {
  return present(least(throughput, ({ idle }) => Math.abs(idle - 0.5)));
}

/** Percentiles are a hundredth apart, so the share of links that are full is good to that. */
const fullShare = (percentiles: number[]) => Math.max(0, percentiles.filter((used) => used >= 0.99).length - 1) / 100;

export function tablesOf({ experiment, outcomes }: Simulation): Table[] {
  const table = (title: string, header: string[], cells: (outcome: Outcome) => string[]): Table => ({
    title,
    header: ['Survivability', 'Placement', ...header],
    rows: outcomes.map((outcome) => [
      String(outcome.survivability),
      ALGORITHM_NAMES[outcome.algorithm],
      ...cells(outcome),
    ]),
  });
  const idleHeader = experiment.idleShares.map((idle) => `${fixed(100 * idle, 0)}% idle`);
  const { idle } = nearestHalfIdle(present(outcomes[0]));
  return [
    table('Admission', ['Tenants', 'VMs', 'Slots filled', 'Refused', 'Use no link'], ({ scarcity }) => [
      ...[scarcity.tenants, scarcity.vms].map(({ mean }) => fixed(mean, 0)),
      ...[scarcity.slotsFilled, scarcity.refused, scarcity.linkless].map(({ mean }) => percent(mean)),
    ]),
    table(
      'Queue scarcity, with every tenant busy',
      ['Links < 9', '9–12', '> 12', 'Always dedicated', 'Dedicated', 'DSCPs used', 'needed'],
      ({ scarcity: { linksUnder9, links9To12, linksOver12, alwaysDedicated, dedicated, dscpsUsed, dscpsNeeded } }) => [
        ...[linksUnder9, links9To12, linksOver12, alwaysDedicated].map(({ mean }) => percent(mean)),
        spanned(dedicated),
        ...[dscpsUsed, dscpsNeeded].map(({ high }) => fixed(Math.ceil(high), 0)),
      ],
    ),
    table('Dedicated tenants, by how switches choose a queue', ['By port', 'By class'], ({ scarcity }) =>
      [scarcity.dedicated, scarcity.dedicatedByClass].map(spanned),
    ),
    table('Busy tenants in a dedicated queue', idleHeader, ({ throughput }) =>
      throughput.map(({ dedicated }) => percent(dedicated.mean)),
    ),
    table('Throughput gain of busy tenants: mean (median)', idleHeader, ({ throughput }) =>
      throughput.map(({ meanGain, medianGain }) => `${fixed(meanGain.mean, 1, '×')} (${fixed(medianGain.mean, 1)})`),
    ),
    table('Mean gain when unused bandwidth is passed on', idleHeader, ({ throughput }) =>
      throughput.map(({ fairGain }) => fixed(fairGain.mean, 1, '×')),
    ),
    table(
      `Link utilisation, with ${fixed(100 * idle, 0)}% idle`,
      ['Median', 'Median, static', 'Full links', 'Full links, static'],
      (outcome) => {
        const both = [nearestHalfIdle(outcome).utilisation, nearestHalfIdle(outcome).staticUtilisation];
        return [...both.map((used) => percent(used[50])), ...both.map((used) => fixed(100 * fullShare(used), 0, '%'))];
      },
    ),
  ];
}

export function markdownOf({ title, header, rows }: Table): string {
  const line = (cells: string[]) => `| ${cells.join(' | ')} |`;
  return [`## ${title}`, '', ...[header, header.map(() => '---'), ...rows].map(line), ''].join('\n');
}
