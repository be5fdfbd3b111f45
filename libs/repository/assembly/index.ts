export { gather, scatter } from './columns';
export { absorb, begin, finish } from './xxh3';
