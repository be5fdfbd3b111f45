import { Module } from '@nestjs/common';

import { PoliciesService } from './policies.service.js';

/** Its routes are in a module of their own, since they need the clusters, and those need the policies. */
@Module({ providers: [PoliciesService], exports: [PoliciesService] })
export class PoliciesModule {}
