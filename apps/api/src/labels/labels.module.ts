import { Body, Controller, Get, Module, Param, Patch } from '@nestjs/common';
import { ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';

import { Caller, Needs, type Principal } from '../auth/caller.js';
import { ClustersModule } from '../clusters/clusters.module.js';
import { ClustersService } from '../clusters/clusters.service.js';
import { PoliciesModule } from '../policies/policies.module.js';
import { ClusterLabelsDto, LabelRequestDto, RelabelledDto } from './label.dto.js';
import { LabelsService } from './labels.service.js';

@ApiTags('clusters')
@Controller('v1/clusters/:name/labels')
class LabelsController {
  constructor(
    private readonly clusters: ClustersService,
    private readonly labels: LabelsService,
  ) {}

  @Get()
  @ApiOperation({ summary: "Show a cluster's labels, and where each comes from" })
  @ApiOkResponse({ type: ClusterLabelsDto })
  async get(@Param('name') name: string, @Caller() caller: Principal): Promise<ClusterLabelsDto> {
    return this.labels.of(await this.clusters.place(name, caller.selector));
  }

  // Labels decide a cluster's policy, its alerts and who reaches it. A token with a selector may set none of those.
  @Patch()
  @Needs('fleet admin')
  @ApiOperation({ summary: "Change a cluster's labels" })
  @ApiOkResponse({ type: RelabelledDto })
  async change(@Param('name') name: string, @Body() body: LabelRequestDto): Promise<RelabelledDto> {
    return this.labels.change(await this.clusters.place(name, {}), body);
  }
}

@Module({
  imports: [ClustersModule, PoliciesModule],
  controllers: [LabelsController],
  providers: [LabelsService],
})
export class LabelsModule {}
