#!/usr/bin/env node
import { runCachedPlan } from './cached-plan.js';

if (process.argv[2] === 'plan' && !process.argv.includes('--dry-run')) runCachedPlan();
else await import('./main.js');
